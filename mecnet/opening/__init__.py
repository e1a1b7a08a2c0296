"""The plans that a run opens with: those of a formula, or those that pilot runs improve on."""
