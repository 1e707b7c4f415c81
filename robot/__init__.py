"""All that runs on the robot's PC. The folder works when copied alone, on Python 3.8 and newer."""
