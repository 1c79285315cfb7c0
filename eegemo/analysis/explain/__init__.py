"""Which bands and electrodes carry a score, and how many electrodes and subjects it needs."""
