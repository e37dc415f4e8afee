"""Warnings of data that are probably not what they seem."""
