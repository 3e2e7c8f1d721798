"""The kinds of question. Each is one object, and `choice.py` lists them."""
