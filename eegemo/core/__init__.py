"""What every layer needs: errors, settings, the registry, safe writing and digests of code."""
