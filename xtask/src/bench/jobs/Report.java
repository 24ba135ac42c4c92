import java.time.ZoneId;
import java.time.ZonedDateTime;
import java.util.logging.Logger;
import java.util.stream.IntStream;

/** Logs a sum and the time, which loads a few hundred classes. */
public class Report {
    public static void main(String[] arguments) {
        int sum = IntStream.range(0, 100).map(n -> n * n).sum();
        ZonedDateTime now = ZonedDateTime.now(ZoneId.of("Europe/Paris"));
        Logger.getLogger("report").info(String.format("%,d at %s", sum, now));
    }
}
