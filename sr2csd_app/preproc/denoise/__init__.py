"""Denoising by Marchenko–Pastur PCA."""
