"""All that the outputs show, computed before any is written.

Its records hold figures and no fits, so that writing an output can fit nothing and change nothing.
"""
