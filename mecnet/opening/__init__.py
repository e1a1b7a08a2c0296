"""Makes the plans that a run starts with, by a formula or by pilot runs that improve on a formula's plans."""
