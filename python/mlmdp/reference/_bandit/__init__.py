"""The reference for `mlmdp.Bandit`. Each module follows a section of docs/methods/bandit.md.

`agent` has the public methods. It reads its arguments with `parsing`, remembers features in
`pending`, hands rewards to `training` or `batches`, and gets probabilities from `estimates` and
`exploration`. Old pickles name these modules, classes and attributes, and lack the newer ones,
which therefore have defaults.
"""
