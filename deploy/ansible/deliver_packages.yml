# This machine's apt fetches what a board lacks, from the board's sources and by the board's keys.
- name: Get the board's order
  ansible.builtin.fetch:
    src: /var/lib/vsn-install/order.zip
    dest: "{{ build }}/parcels/{{ inventory_hostname }}/order.zip"
    flat: true
  changed_when: false

- name: Fetch the packages on this machine
  ansible.builtin.command:
    argv:
      - "{{ ansible_playbook_python }}"
      - -Bm
      - installer.fetch
      - "{{ build }}/parcels/{{ inventory_hostname }}/order.zip"
      - "{{ build }}/packages"
    chdir: "{{ playbook_dir }}/.."
  vars:
    ansible_become: false
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
  delegate_to: localhost
  register: delivery
  changed_when: false

- name: Copy them to the board
  ansible.builtin.copy:
    src: "{{ delivery.stdout }}"
    dest: /var/lib/vsn-install/delivery.zip
    mode: "0600"
  diff: false
  when: delivery.stdout != ""  # it is empty if this machine has no apt
