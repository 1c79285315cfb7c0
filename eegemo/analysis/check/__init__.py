"""What a study holds before any training: its trials, its signal's quality and its design."""
