"""A result in the forms that go to a paper, a notebook or another program."""
