"""What files and messages share: how times, values and qualities are spelled, and the time grid."""
