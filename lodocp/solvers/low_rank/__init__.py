"""Problems with a few wells or a few sensors, whose optimum takes only a small dense solve."""
