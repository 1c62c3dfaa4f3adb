"""Pictures, films and ParaView files. Rank 0 draws, and the other ranks hand it the fields."""
