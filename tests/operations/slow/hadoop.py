"""Hadoop's jars that Spark does not ship, and a real HDFS and YARN made from them."""

import os
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from xml.sax.saxutils import escape

from clvspark.engines.launcher.jars import _ivy_settings, cache_folder
from clvspark.engines.launcher.java import find_java
from tests.operations.slow.processes import LOOPBACK, SPARK_HOME, assert_only_loopback, free_ports, serving, succeed

VERSION = next(SPARK_HOME.glob("jars/hadoop-client-api-*.jar")).stem.rpartition("-")[2]
# YARN needs these, and the mini-cluster does not bring them.
LEFT_OUT = ["org.bouncycastle:bcpkix-jdk18on:1.78.1", "javax.xml.bind:jaxb-api:2.3.1"]


def class_path(*coordinates):
    """Maven artifacts and what they need, fetched once from Maven Central or from the mirrors in MAVEN_MIRRORS."""
    folders = [cache_folder() / "test-jars" / coordinate.replace(":", "-") for coordinate in coordinates]
    for coordinate, folder in zip(coordinates, folders, strict=True):
        if not folder.is_dir():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                work = Path(scratch)
                (work / "settings.xml").write_text(_ivy_settings(os.environ.get("MAVEN_MIRRORS", "")))
                ivy = [find_java(8), "-jar", *SPARK_HOME.glob("jars/ivy-*.jar"), "-settings", "settings.xml"]
                ivy += ["-cache", work / "cache", "-confs", "default", "-dependency", *coordinate.split(":")]
                succeed([*ivy, "-retrieve", work / "jars" / "[artifact]-[revision].[ext]"], work / "fetch.log")
                (work / "jars").rename(folder)
    return os.pathsep.join(str(folder / "*") for folder in folders)


def write_site(file, settings):
    entries = (f"<property><name>{k}</name><value>{escape(str(v))}</value></property>\n" for k, v in settings.items())
    file.write_text(f"<configuration>\n{''.join(entries)}</configuration>\n")


# Every address that the four daemons listen on. Hadoop's default for each is 0.0.0.0.
ADDRESSES = [
    *(f"dfs.namenode.{kind}-address" for kind in ("rpc", "http")),
    *(f"dfs.datanode.{kind}address" for kind in ("", "ipc.", "http.")),
    *(f"yarn.resourcemanager.{kind}address" for kind in ("", "scheduler.", "resource-tracker.", "admin.", "webapp.")),
    *(f"yarn.nodemanager.{kind}address" for kind in ("", "localizer.", "webapp.")),
]


@contextmanager
def hdfs_and_yarn(folder, env):
    """The URI of an HDFS, which is the default file system for whoever has `folder` as HADOOP_CONF_DIR.

    The daemons are those in the mini-cluster's jar. They are started as on a real cluster, because `MiniYARNCluster`
    chooses its own addresses.
    """
    ports = dict(zip(ADDRESSES, free_ports(len(ADDRESSES)), strict=True))
    addresses = {name: f"{LOOPBACK}:{port}" for name, port in ports.items()}
    uri = f"hdfs://{addresses['dfs.namenode.rpc-address']}"
    hdfs = {"dfs.replication": 1, "dfs.datanode.hostname": LOOPBACK}
    yarn = {
        "yarn.resourcemanager.hostname": LOOPBACK,
        "yarn.nodemanager.hostname": LOOPBACK,
        "yarn.nodemanager.log-dirs": folder / "containers",
        "yarn.nodemanager.env-whitelist": "PATH,JAVA_HOME,JAVA_TOOL_OPTIONS,SPARK_LOCAL_IP,PYTHONUNBUFFERED",
        "yarn.nodemanager.vmem-check-enabled": "false",
        "yarn.nodemanager.disk-health-checker.enable": "false",  # It refuses a disk that is nine tenths full.
        "yarn.scheduler.capacity.root.queues": "default",
        "yarn.scheduler.capacity.root.default.capacity": 100,
    }
    write_site(folder / "core-site.xml", {"fs.defaultFS": uri, "hadoop.tmp.dir": folder / "data"})
    write_site(folder / "hdfs-site.xml", hdfs | {k: v for k, v in addresses.items() if k.startswith("dfs.")})
    write_site(folder / "yarn-site.xml", yarn | {k: v for k, v in addresses.items() if k.startswith("yarn.")})

    jars = class_path(f"org.apache.hadoop:hadoop-client-minicluster:{VERSION}", *LEFT_OUT)
    # Hadoop's shaded jars bring no logger, and the wait below reads a log.
    logging = [*SPARK_HOME.glob("jars/log4j-*.jar"), *SPARK_HOME.glob("jars/slf4j-api-*.jar")]
    java = [find_java(8), "-Xmx512m", "--add-opens=java.base/java.lang=ALL-UNNAMED", "-Dlog4j2.level=INFO"]
    java += ["-cp", os.pathsep.join(map(str, [folder, *logging, jars]))]
    name_node = "org.apache.hadoop.hdfs.server.namenode.NameNode"
    succeed([*java, name_node, "-format"], folder / "format.log", env)
    daemons = {
        name_node: "dfs.namenode.rpc-address",
        "org.apache.hadoop.hdfs.server.datanode.DataNode": "dfs.datanode.ipc.address",
        "org.apache.hadoop.yarn.server.resourcemanager.ResourceManager": "yarn.resourcemanager.address",
        "org.apache.hadoop.yarn.server.nodemanager.NodeManager": "yarn.nodemanager.webapp.address",
    }
    with ExitStack() as stack:
        for main, address in daemons.items():
            log = folder / f"{main.rpartition('.')[2]}.log"
            last = stack.enter_context(serving([*java, main], log, env, ports[address]))
        last.wait_for("Registered with ResourceManager")
        assert set(ports.values()) <= assert_only_loopback()
        yield uri
