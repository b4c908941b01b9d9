"""What every room needs: checks on settings, files, digests and intervals."""
