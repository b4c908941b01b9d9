"""The release. Finished runs of `compare` are known by it."""

VERSION = "0.7.0"
