"""The fpmodel command."""
