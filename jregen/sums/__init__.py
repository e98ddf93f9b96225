"""The arithmetic of sums over draws. Nothing here knows a method or a status."""
