import java.net.InetSocketAddress;
import org.apache.hadoop.hive.conf.HiveConf;
import org.apache.hadoop.hive.metastore.HiveMetaStore;
import org.apache.hadoop.hive.metastore.TSetIpAddressProcessor;
import org.apache.thrift.server.TThreadPoolServer;
import org.apache.thrift.transport.TServerSocket;

/** Hive's metastore service on a given host and port. The `main` of Hive 2.3 can only listen on every address. */
public class Metastore {
    public static void main(String[] words) throws Exception {
        HiveConf conf = new HiveConf();
        TSetIpAddressProcessor service =
            new TSetIpAddressProcessor(HiveMetaStore.newRetryingHMSHandler("metastore", conf, false));
        TThreadPoolServer.Args server =
            new TThreadPoolServer.Args(new TServerSocket(new InetSocketAddress(words[0], Integer.parseInt(words[1]))));
        server.processor(service);
        new TThreadPoolServer(server).serve();
    }
}
