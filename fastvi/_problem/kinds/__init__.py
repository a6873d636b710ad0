"""The kinds of set that are not boxes, one in each file, behind the interface in ``family``."""
