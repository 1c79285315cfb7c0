"""A live session: where its signal comes from, what the subject is asked, and where answers go."""
