"""The NumPy reference implementation of `offline.fit`, which docs/methods/offline.md defines."""
