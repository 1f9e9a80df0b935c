"""The local minimax method of Heid and Wihler."""
