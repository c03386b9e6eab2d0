// Writes into a folder what a CA built on Bouncy Castle hands out: a hybrid RSA-PSS root, and for the node bob a
// request, a PKCS#7 chain, and PKCS#12 files with both of his keys.
import java.math.BigInteger;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.KeyPair;
import java.security.KeyPairGenerator;
import java.security.KeyStore;
import java.security.Security;
import java.security.cert.Certificate;
import java.util.Date;

import org.bouncycastle.asn1.nist.NISTObjectIdentifiers;
import org.bouncycastle.asn1.x500.X500Name;
import org.bouncycastle.asn1.x509.BasicConstraints;
import org.bouncycastle.asn1.x509.Extension;
import org.bouncycastle.asn1.x509.SubjectAltPublicKeyInfo;
import org.bouncycastle.asn1.x509.SubjectPublicKeyInfo;
import org.bouncycastle.cert.X509CertificateHolder;
import org.bouncycastle.cert.jcajce.JcaX509CertificateConverter;
import org.bouncycastle.cert.jcajce.JcaX509v3CertificateBuilder;
import org.bouncycastle.cms.CMSAbsentContent;
import org.bouncycastle.cms.CMSSignedDataGenerator;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.ContentSigner;
import org.bouncycastle.operator.jcajce.JcaContentSignerBuilder;
import org.bouncycastle.pkcs.PKCS12PfxPduBuilder;
import org.bouncycastle.pkcs.PKCS12SafeBagBuilder;
import org.bouncycastle.pkcs.jcajce.JcaPKCS10CertificationRequestBuilder;
import org.bouncycastle.pkcs.jcajce.JcaPKCS12SafeBagBuilder;
import org.bouncycastle.pkcs.jcajce.JcePKCS12MacCalculatorBuilder;
import org.bouncycastle.pkcs.jcajce.JcePKCSPBEOutputEncryptorBuilder;

public class OtherCa {
    static KeyPair keys(String algorithm, int bits) throws Exception {
        var generator = KeyPairGenerator.getInstance(algorithm, "BC");
        if (bits > 0)
            generator.initialize(bits);
        return generator.generateKeyPair();
    }

    static ContentSigner signer(String algorithm, KeyPair keys) throws Exception {
        return new JcaContentSignerBuilder(algorithm).setProvider("BC").build(keys.getPrivate());
    }

    static X509CertificateHolder certify(String name, KeyPair[] subject, KeyPair[] root) throws Exception {
        var alternative = SubjectPublicKeyInfo.getInstance(subject[1].getPublic().getEncoded());
        return new JcaX509v3CertificateBuilder(new X500Name("CN=root"), BigInteger.valueOf(name.length()), new Date(0),
                                               new Date(4000000000000L), new X500Name("CN=" + name), subject[0].getPublic())
            .addExtension(Extension.basicConstraints, true, new BasicConstraints(subject == root))
            .addExtension(Extension.subjectAltPublicKeyInfo, false, new SubjectAltPublicKeyInfo(alternative))
            .build(signer("SHA384withRSAandMGF1", root[0]), false, signer("ML-DSA-65", root[1]));
    }

    public static void main(String[] arguments) throws Exception {
        Security.addProvider(new BouncyCastleProvider());
        Path folder = Path.of(arguments[0]);
        char[] passphrase = arguments[1].toCharArray();
        KeyPair[] root = {keys("RSA", 2048), keys("ML-DSA-65", 0)}, bob = {keys("EC", 256), keys("ML-DSA-44", 0)};
        X509CertificateHolder top = certify("root", root, root), leaf = certify("bob", bob, root);
        Files.write(folder.resolve("root.der"), top.getEncoded());

        Files.write(folder.resolve("bob.csr"), new JcaPKCS10CertificationRequestBuilder(leaf.getSubject(), bob[0].getPublic())
            .build(signer("SHA256withECDSA", bob[0]), bob[1].getPublic(), signer("ML-DSA-44", bob[1])).getEncoded());

        var bundle = new CMSSignedDataGenerator();
        bundle.addCertificate(top);
        bundle.addCertificate(leaf);
        Files.write(folder.resolve("bob.p7b"), bundle.generate(new CMSAbsentContent()).getEncoded());

        var aes = new JcePKCSPBEOutputEncryptorBuilder(NISTObjectIdentifiers.id_aes256_CBC).setProvider("BC");
        var pfx = new PKCS12PfxPduBuilder().addEncryptedData(aes.build(passphrase), new PKCS12SafeBagBuilder(leaf).build());
        for (KeyPair half : bob)
            pfx.addData(new JcaPKCS12SafeBagBuilder(half.getPrivate(), aes.build(passphrase)).build());
        Files.write(folder.resolve("bob.p12"), pfx.build(new JcePKCS12MacCalculatorBuilder(), passphrase).getEncoded());

        // The key store's default has 3DES for keys, and RC2 for certificates.
        var store = KeyStore.getInstance("PKCS12", "BC");
        store.load(null, null);
        Certificate[] chain = {new JcaX509CertificateConverter().getCertificate(leaf)};
        store.setKeyEntry("usual", bob[0].getPrivate(), passphrase, chain);
        store.setKeyEntry("alternative", bob[1].getPrivate(), passphrase, chain);
        try (var out = Files.newOutputStream(folder.resolve("store.p12"))) {
            store.store(out, passphrase);
        }
    }
}
