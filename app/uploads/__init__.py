"""Uploads and schema drafts."""
