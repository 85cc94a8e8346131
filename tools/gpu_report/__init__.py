"""`make gpu-report`: is msdec right on this GPU, and how quick is it?"""
