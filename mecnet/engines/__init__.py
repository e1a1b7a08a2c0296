"""The two engines that carry tasks from their arrival to their record, and what they have in common."""
