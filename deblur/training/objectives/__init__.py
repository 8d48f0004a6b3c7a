"""What each network learns from. Each `loss_of` gives a loss that draws its own batches."""
