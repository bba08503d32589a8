"""What happens with many rows and many cores?"""
