"""Who gains, and whom to treat: sums of a fit's scores over its cached rows."""
