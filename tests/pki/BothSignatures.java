// Takes pairs of DER files, an issuer and what it signed, and prints whether the usual and the alternative signature hold.
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.Security;

import org.bouncycastle.asn1.x509.SubjectAltPublicKeyInfo;
import org.bouncycastle.asn1.x509.SubjectPublicKeyInfo;
import org.bouncycastle.cert.X509CRLHolder;
import org.bouncycastle.cert.X509CertificateHolder;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.jcajce.JcaContentVerifierProviderBuilder;

public class BothSignatures {
    public static void main(String[] files) throws Exception {
        Security.addProvider(new BouncyCastleProvider());
        var builder = new JcaContentVerifierProviderBuilder().setProvider("BC");
        for (int i = 0; i < files.length; i += 2) {
            var issuer = new X509CertificateHolder(Files.readAllBytes(Path.of(files[i])));
            var usual = builder.build(issuer.getSubjectPublicKeyInfo());
            var alternative = builder.build(SubjectPublicKeyInfo.getInstance(
                SubjectAltPublicKeyInfo.fromExtensions(issuer.getExtensions()).toASN1Primitive()));
            byte[] signed = Files.readAllBytes(Path.of(files[i + 1]));
            if (files[i + 1].endsWith(".crl")) {
                var crl = new X509CRLHolder(signed);
                System.out.println(crl.isSignatureValid(usual) + " " + crl.isAlternativeSignatureValid(alternative));
            } else {
                var cert = new X509CertificateHolder(signed);
                System.out.println(cert.isSignatureValid(usual) + " " + cert.isAlternativeSignatureValid(alternative));
            }
        }
    }
}
