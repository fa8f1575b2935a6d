"""What results say of a decision, and of the inputs that it rests on."""
