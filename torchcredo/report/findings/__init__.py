"""What each kind of result says, in sentences that claim no more than its numbers prove."""
