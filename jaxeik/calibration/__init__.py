"""Tuning a method's parameters by gradient descent."""
