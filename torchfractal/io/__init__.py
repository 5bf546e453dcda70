"""Image files of other formats: reading them into pictures, and writing pictures to them."""
