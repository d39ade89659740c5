"""The rejection filter as C, for a controller.

`plan` checks that a stream can be compiled, and works out the filter's numbers. `source` writes
them as C, with the formulas from `expressions`. The filter's own code, which is the same for every
stream, is in `adapters/compiler/templates/`, beside what builds and loads it.
"""
