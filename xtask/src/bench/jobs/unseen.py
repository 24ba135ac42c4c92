"""Uses parts of the standard library that the other two scripts do not."""
import doctest
import mailbox
import multiprocessing.pool
import pydoc
import sqlite3
import statistics
import tomllib
import unittest.mock
import xml.dom.minidom
import xmlrpc.client

rows = sqlite3.connect(":memory:").execute("select 1 union select 2")
print(statistics.mean(value for value, in rows), tomllib.loads("a = 1"))
print(xml.dom.minidom.parseString(xmlrpc.client.dumps((1,))).toxml())
