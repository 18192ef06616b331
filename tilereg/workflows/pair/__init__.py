"""The one pipeline that matches a pair: open, start, coarse to fine, verdict."""
