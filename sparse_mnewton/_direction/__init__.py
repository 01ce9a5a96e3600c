"""The direction stage: back ends that solve (H + μM) d = −g, and the choice among them."""
