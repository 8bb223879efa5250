"""The figures of the paper: what to measure, the resumable sweep, and the tables and plots."""
