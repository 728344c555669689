"""Private: scaling, channel roles, gaps and segmentation."""
