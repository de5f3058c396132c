"""Where a moving sensor is: motion models, SLAM and localization."""
