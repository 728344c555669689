"""Private: the homes of the names that `tsad` exports. Import them from `tsad`."""
