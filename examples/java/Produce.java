import java.io.File;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.Map;
import java.util.concurrent.ExecutionException;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.generic.GenericRecordBuilder;
import org.apache.avro.message.BinaryMessageEncoder;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteBufferSerializer;

/** Writes an activity in Avro's single-object encoding, which needs no registry. */
public final class Produce {
  private Produce() {}

  /** Takes Kafka's address and the path of Tideline's activity.avsc. */
  public static void main(String[] args)
      throws IOException, InterruptedException, ExecutionException {
    Schema schema = new Schema.Parser().parse(new File(args[1]));
    GenericRecord post =
        new GenericRecordBuilder(schema)
            .set("actor", "ann")
            .set("id", "2")
            .set("attrs", Map.of("text", "Hello from Java"))
            .build();
    ByteBuffer value = new BinaryMessageEncoder<>(GenericData.get(), schema).encode(post);

    Map<String, Object> config = Map.of("bootstrap.servers", args[0]);
    var bytes = new ByteBufferSerializer();
    try (var producer = new KafkaProducer<>(config, bytes, bytes)) {
      producer.send(new ProducerRecord<>("tideline.activities", value)).get();
    }
  }
}
