#!/bin/sh
# Makes FOLDER/ca.pem, and for each of Dask's roles one file with its key and certificate.
# The authority's own key is discarded, so nobody can certify a further member.
set -eu

folder=${1:?usage: make-certificates.sh FOLDER}
days=825
if [ -e "$folder" ]; then
  echo "$folder already exists. To replace its certificates, remove it first." >&2
  exit 2
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cat > "$work/openssl.cnf" <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
END

new_key() { openssl ecparam -name prime256v1 -genkey -noout -out "$work/$1.key"; }

# The folder keeps other users out. Its files are readable, for a container's own user.
mkdir -m 700 "$folder"
new_key ca
openssl req -x509 -new -config "$work/openssl.cnf" -extensions authority -key "$work/ca.key" \
  -subj "/CN=bgp-dask authority" -days $days -out "$folder/ca.pem"
for role in scheduler worker client; do
  new_key $role
  cat "$work/$role.key" > "$folder/$role.pem"
  openssl req -new -config "$work/openssl.cnf" -key "$work/$role.key" -subj "/CN=$role" |
    openssl x509 -req -CA "$folder/ca.pem" -CAkey "$work/ca.key" -CAserial "$work/serial" \
      -CAcreateserial -extfile "$work/openssl.cnf" -extensions member -days $days \
      >> "$folder/$role.pem"
done
chmod 644 "$folder"/*.pem
