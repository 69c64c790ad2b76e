"""Small changes to the trusted code, which the tests must notice."""
