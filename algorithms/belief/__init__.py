"""A whole stream's belief, and the figures that users read.

A `Stream` is a run of `Segment`s, between which the whole system changed. A segment holds a `Rival`
for each model: its engine, with the posterior as written, and its hypotheses (see `doubt`). A
`Verdict` weighs all of them for an estimate.
"""
