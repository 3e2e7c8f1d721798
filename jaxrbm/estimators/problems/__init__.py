"""What is asked: a model and a function f, checked, with their scales. Nothing here decides how much to sample."""
