"""What a fit holds and says: summary, prediction and storage."""
