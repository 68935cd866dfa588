"""The judge, certificates, acceleration and limits that all algorithms share."""
