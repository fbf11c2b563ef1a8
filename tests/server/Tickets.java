import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;

/** Posts each further argument to the URL in the first, with the default client. */
public class Tickets {
    public static void main(String[] arguments) throws Exception {
        HttpClient client = HttpClient.newHttpClient();
        for (int n = 1; n < arguments.length; n++) {
            var body = BodyPublishers.ofString(arguments[n]);
            HttpRequest request = HttpRequest.newBuilder(URI.create(arguments[0]))
                .header("Content-Type", "application/json")
                .expectContinue(n == 3)
                // A body of unknown length is sent in chunks.
                .POST(n == 2 ? BodyPublishers.fromPublisher(body) : body)
                .build();
            System.out.println(client.send(request, BodyHandlers.ofString()).body());
        }
    }
}
