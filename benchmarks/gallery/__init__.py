"""Faulty logs of known plants, to measure how far the verdict can be trusted."""
