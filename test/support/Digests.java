import java.io.*;
import java.nio.charset.StandardCharsets;
import java.security.*;
import java.util.HexFormat;
import java.util.zip.*;

/** Prints the SHA-256 and the name, in hex, of each file in a zip, reading it front to back as a stream. */
class Digests {
  public static void main(String[] args) throws Exception {
    var hex = HexFormat.of();
    try (var zip = new ZipInputStream(new BufferedInputStream(new FileInputStream(args[0]), 1 << 20))) {
      for (ZipEntry entry; (entry = zip.getNextEntry()) != null; ) {
        if (entry.isDirectory()) continue;
        var digest = MessageDigest.getInstance("SHA-256");
        zip.transferTo(new DigestOutputStream(OutputStream.nullOutputStream(), digest));
        var name = entry.getName().getBytes(StandardCharsets.UTF_8);
        System.out.println(hex.formatHex(digest.digest()) + " " + hex.formatHex(name));
      }
    }
  }
}
