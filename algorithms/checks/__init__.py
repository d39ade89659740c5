"""Is the model still right? Residuals, change points and warnings."""
