"""Helpers of the bias experiment."""
