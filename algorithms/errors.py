"""What can go wrong. Each message is one sentence for the user: the key or field, then the fix."""


class InputError(ValueError):
    """A mistake in something that the user gave. The command line exits with 2."""


class ConfigError(InputError):
    """A config that cannot be run."""


class MeasurementError(InputError):
    """A measurement that cannot be taken in. Nothing has changed."""


class SnapshotError(Exception):
    """A saved belief that is damaged, or belongs to another config or release."""
