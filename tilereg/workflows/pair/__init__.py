"""The one pipeline that matches a pair. Start at `pipeline.match_pair`."""
