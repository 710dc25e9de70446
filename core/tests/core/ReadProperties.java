import java.io.IOException;
import java.io.StringReader;
import java.nio.charset.StandardCharsets;
import java.util.Properties;

/**
 * Reads files from standard input, with a NUL between them. For each it prints a byte 1, every key and value with a
 * byte 1 after it, and a NUL. For a file that Java refuses it prints the NUL alone.
 */
public class ReadProperties {
    public static void main(String[] arguments) throws IOException {
        StringBuilder answers = new StringBuilder();
        for (String file : new String(System.in.readAllBytes(), StandardCharsets.UTF_8).split("\0", -1)) {
            Properties properties = new Properties();
            try {
                properties.load(new StringReader(file));
                answers.append('\1');
                properties.forEach((key, value) -> answers.append(key).append('\1').append(value).append('\1'));
            } catch (IllegalArgumentException malformedEscape) {
                // The answer stays empty.
            }
            answers.append('\0');
        }
        System.out.write(answers.toString().getBytes(StandardCharsets.UTF_8));
        System.out.flush();
    }
}
