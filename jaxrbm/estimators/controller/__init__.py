"""The decisions that all kinds of question share: what to draw next, how wide the interval is, and when to stop."""
